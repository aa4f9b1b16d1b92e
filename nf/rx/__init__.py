"""The Rx agent: it leads a P-CSCF's requests to the PCF that holds the UE's session.

A first AAR is answered in these steps:

1. `rules.ue` turns its AVPs into a question for the BSF. In the same trip to Redis,
   `procedures.routing` finds that its Session-Id has no route.
2. `store.routes` stores the route. If a copy of the request was first, that copy's route stands.
3. `procedures.relay` sends it to a PCF with Diameter, and `procedures.n5` translates it for any
   other. If the PCF refuses, the route is withdrawn, unless a copy has used it.

A request waits for these trips to Redis, and with `redis.wait_replicas` a write for the replicas:

| Request   | Proxied                           | Translated                                       |
|-----------|-----------------------------------|--------------------------------------------------|
| First AAR | Reads the route and the binding.  | The same. After the PCF's answer, writes the     |
|           | Writes the route                  | application session and then the route           |
| Later AAR | Renews the route, which reads it  | The same. Takes the lease, and reads the route   |
|           |                                   | and the application session. Later writes both   |
| STR       | Reads the route                   | The same. Writes the duty to delete, and then    |
|           |                                   | the route                                        |

An AAR need not say whether it is the first. A later one that is new to a worker therefore costs one
more read, and counts as a discovery. The life cycle (`rules.lifecycle`) costs a proxied call no
trip: its route is live from the start, and if its worker dies before the answer, the AF is asked.
"""
