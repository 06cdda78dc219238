"""Objects of several fields, and fields that take text: their options, input and stored form.

To the store and to every front, the fields of an index are one metric, the `Schema`, whose objects
are `FieldRows`. Only `gemini.search.fields` looks inside them.
"""
