name: nested_mts
