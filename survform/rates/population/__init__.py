"""A cohort against a population: rate tables, SMRs and expected survival."""
