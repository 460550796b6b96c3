"""`make bench`: the time that each method takes to reach the same posterior."""
