name: nested_mts_paper
