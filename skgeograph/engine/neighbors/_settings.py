"""The numbers by which a search is chosen and tuned.

No clock is read, so the same rows and settings always give the same search. A fitted model saves
its settings, and so keeps its answers when the defaults here are measured anew.
"""

from typing import NamedTuple


class SearchSettings(NamedTuple):
    """Two rules, and the seconds that each step of each search takes on one core."""

    # Whether an exact search lists the first of the rows that are tied for the last place.
    ordered_ties: bool = True
    # Recall is measured on the rows themselves, and says nothing of a query that is far from all.
    # One whose nearest row is this many times farther than their neighbours gets an exact search.
    far_factor: float = 2.0

    # A k-d tree: for a query, and for its visits to leaves in a plane, which double with each axis.
    tree_query: float = 1e-6
    tree_leaves: float = 1.1e-6
    # Matrix products: for a query, for each of its neighbours, for a pair, and for a column of it.
    brute_query: float = 4e-6
    brute_neighbor: float = 1.5e-7
    brute_pair: float = 1.2e-9
    product_column: float = 2e-11
    # The same among sparse rows: for a pair, and for a column that both rows store.
    sparse_pair: float = 2e-9
    shared_column: float = 1.5e-9

    # An inverted file, before it exists: for its set-up with a share of its compiling, and a query.
    ivf_setup: float = 1.3
    ivf_query: float = 1e-6
    # Its steps: a product of floats, a product of bytes, comparing a pair, each axis of a visit
    # to a list, each feature of a shortlisted row, and keeping that row.
    ivf_float: float = 1.7e-11
    ivf_byte: float = 5e-12
    ivf_pair: float = 1.5e-10
    ivf_visit: float = 5e-10
    ivf_ranking: float = 4e-10
    ivf_keeping: float = 6e-8

    # An inverted index: for its set-up, an entry that is read, and a value of a shortlisted row.
    inverted_setup: float = 1.5
    inverted_read: float = 3e-9
    inverted_ranking: float = 6e-9

    # Other metrics: for the set-up of a shortlist, a pair in a compiled loop, a pair of dense or
    # of sparse rows in NumPy, and a stored entry.
    shortlist_setup: float = 3.0
    loop_pair: float = 6e-9
    numpy_pair: float = 2e-8
    scipy_pair: float = 3e-8
    sparse_entry: float = 3e-9
    # For a column of a pair, by its formula.
    plain_column: float = 2e-10
    braycurtis_column: float = 3e-10
    canberra_column: float = 8e-10
    minkowski_column: float = 1.5e-8
    gower_column: float = 3e-10
    gower_pair: float = 1e-9

    # pynndescent: for importing and compiling it.
    descent_setup: float = 50.0
