def contact_level(day, start_day, reduction):
    """Contacts as a share of normal. They fall over the week from `start_day`."""
    return 1 - reduction * min(max((day - start_day) / 7, 0), 1)
