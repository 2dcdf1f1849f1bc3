# Not learned.
value: ${tuned.inflation}
