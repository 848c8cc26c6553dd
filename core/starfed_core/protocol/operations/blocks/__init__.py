"""What can be asked of a site that holds a block of the variables: some columns, or A_i and f_i."""
