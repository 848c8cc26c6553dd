"""`table`: the flow of rows, and the characteristics of the rows in use by arm, as R's tableone gives them."""
