"""The APIs for NEFs, AFs and operators, and the NWDAF's callback: requests in, responses out."""
