"""Extended tight binding: GFN1 (doi:10.1021/acs.jctc.7b00118) and GFN2 (doi:10.1021/acs.jctc.8b01176)."""
