"""The checker of polynomial proofs: all that a verified bound rests on.

It works in integers and fractions, solves nothing, and shares no numerical code with the methods.
"""
