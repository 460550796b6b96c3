# fixed when beta is given, learned when it is not.
name: auto
