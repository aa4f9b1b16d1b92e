"""The PFD function: Nnef_PFDmanagement (TS 29.551) and its northbound API (TS 29.122).

A change takes these steps:

1. files/formats.py reads an operator's file, rules/validation.py checks each PFD, and files/lint.py
   warns of likely mistakes.
2. procedures/catalogue.py reads the stored applications. procedures/plan.py works out what differs,
   and rules/merge.py whose change that is. An AF's change comes from procedures/transactions.py.
3. store/commits.py writes the applications, and in the same script puts each subscription concerned
   into the outbox.
4. A notifier asks procedures/notifications.py what such a subscriber has yet to hear.
5. When the subscriber answers, store/subscriptions.py records how far it has been told.
"""
