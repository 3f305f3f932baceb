name: nested_sts
