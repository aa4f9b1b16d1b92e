"""Three sites that are some way apart, and the loss of each.

Each site has a Redis server, a Sentinel, one replica and its own steady peers. Each call stays
within its site. From the fault on, the victim's requests may fail, and it owes no write that it has
refused. But it must keep all that it has acknowledged, must never deny an existing binding or PFD,
and must leave no session at a PCF. At the end it must answer discoveries again.
"""
