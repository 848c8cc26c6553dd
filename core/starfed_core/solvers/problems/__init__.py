"""The problems that methods solve: a sum over sites, or blocks of variables."""
