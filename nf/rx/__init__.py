"""The Rx agent: it leads a P-CSCF's requests to the PCF that holds the UE's session."""
