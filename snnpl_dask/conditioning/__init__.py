"""The distribution of a Gaussian value given its neighbours, for kriging, likelihoods and simulation."""
