"""The posterior of the unknowns and β, with the path integrated out."""
