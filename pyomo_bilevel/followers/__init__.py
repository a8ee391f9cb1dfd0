"""What a follower does at a leader's choice: replies, best and worst ties, verification."""
