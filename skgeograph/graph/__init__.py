"""From rows to a weighted graph, and back. Nothing here is public.

Rows (`rows`) become points (`space`), and equal or close points become weighted `nodes`, which
keep their neighbours (`point_set`). A kernel gives the nodes edges (`build`). The resulting
`weighted` graph serves the engine's solvers, and extends their answers to new rows.
"""
