"""Ways to find or improve a point. None of them proves anything."""
