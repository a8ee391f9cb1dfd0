"""Options, tolerances and the switches for the ablation."""
