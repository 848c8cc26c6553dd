"""What a site can see in its own rows and the analyst cannot. The gate decides how much of it leaves."""
