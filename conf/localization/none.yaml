value: null
