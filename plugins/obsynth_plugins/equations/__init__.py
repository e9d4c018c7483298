"""Plants written as equations: the parser, proved bounds, and the `Model` over both."""
