"""Voice calls between peers that keep state and never repeat a request, and their judge.

Two P-CSCFs set up, change and hang up about 14 calls a second at four PCFs. The calls flow through
the faults of their peers, and through those of nf and Redis, where they may fail. They stay out of
the faults in which the store loses writes by design.

Before such a fault, and at the end, the PCFs' sessions have a minute to agree with the live calls.
Every call is then hung up, and the PCFs must be left with nothing.
"""
