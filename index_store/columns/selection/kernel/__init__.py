"""A filter's plan followed in one compiled call, for all the segments of a snapshot.

The plan is a *program*: its nodes in postfix order, evaluated on a stack of bit sets. If its
narrowest lookups leave few candidates, the bits stand for those, and the other lookups are asked
only about them. Otherwise the bits stand for all rows, and come from the columns' stored masks.
"""
