name: mts_paper
