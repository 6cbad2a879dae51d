"""A survey's points: stored by area, sampled, sorted into lines and strata, and freed of blunders."""
