"""The store, and what is made from it: queries, exports, figures and the report."""
