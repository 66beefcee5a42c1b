"""Direct collocation on a smoothed model, solved by IPOPT."""
