"""Person-years, rate tables, SMRs, Poisson regression and discrete hazards."""
