"""The posterior of shared parameters, with the groups integrated out."""
