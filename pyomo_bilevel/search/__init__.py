"""What all methods share: the incumbent, the bound and the master problem."""
