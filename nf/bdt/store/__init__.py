"""The data of BDT policy control in Redis."""
