"""Heights for roads: Cooper's Bayesian drape, and Spiegelhalter's corrections for OpenStreetMap."""
