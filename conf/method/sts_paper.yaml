name: sts_paper
