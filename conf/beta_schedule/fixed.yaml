# Holds β at the given beta.
name: fixed
