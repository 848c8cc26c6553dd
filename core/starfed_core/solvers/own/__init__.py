"""Methods that users write: how one is found, what it may ask of the sites, and how it is run."""
