name: nested_sts_paper
