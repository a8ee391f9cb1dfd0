"""The search for problems whose feasible set need not be closed, so that no point may be best."""
