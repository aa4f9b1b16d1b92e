"""A P-CSCF and a PCF to try calls with: `nf rx call` and `nf rx pcf`."""
