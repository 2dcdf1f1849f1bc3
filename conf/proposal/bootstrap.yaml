# The transition itself.
value: null
