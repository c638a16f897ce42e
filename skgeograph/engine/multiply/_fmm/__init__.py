"""The parts of the fast multipole method.

`pairs` walks the tree and decides how each pair of boxes interacts, `allowance` says how large an
error a pair may have, `translation` builds an approximation that is measured to meet it, and `far`
and `near` do the sums.
"""
