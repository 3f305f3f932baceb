name: sts
