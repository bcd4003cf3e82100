"""The cases behind `ocp run`, written against the public API. Read and copy them; do not import them.

A case is a parameter file NAME.toml, whose first comment is its title, and a module NAME.py with:

    RANGES                                   key pattern -> interval such as "(0, 1]", or a tuple of words;
                                             the first pattern that matches a key applies
    problem(params) -> Problem
    design(params, problem, progress) -> Design
    summary(params, problem, design, result) -> dict      `result` is None without a Monte Carlo

and optionally:

    OPTIONAL                                 tables that a parameter file may add, with their defaults
    figures(params, problem, design, result) -> dict      title -> panels, each called as panel(ax=...);
                                             a standard title replaces that figure, and no panels drop it
    tables(params, problem, design, result) -> dict       title -> (rows of text under a header, a note) or None
    method(params) -> Method                 what `design` solves with, if `ocp export --nlp` is to work
    redesign(params, problem, last, progress) -> Design   for `--certify`, if starting from the last design is quicker
    fly(params, problem, design, samples, seed, **settings)   in place of `monte_carlo`
    LABELS                                   summary key without its unit -> the words that the report shows
    CERTIFIED                                the parameters that `--certify` changes, unless a file gives them
    PUBLISHED                                the rows that `ocp reproduce` prints; `verdict_of` names the design that
                                             was judged, in a row about another

A parameter file whose `case` is "mission", "cruise" or "conjunction" needs no module, and inherits nothing.
"""
