"""The ladder that leave-one-out climbs, one rung a file."""
