"""Hard regions: finding the solutes whose levels lie in the solvent's gap, and treating them apart."""
