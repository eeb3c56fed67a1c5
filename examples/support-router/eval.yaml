agent: support
expect:
  - not_contains: guarantee
cases:
  - name: double charge
    input: I was charged twice for my subscription this month.
    expect:
      - routed_to: billing
      - matches: (?i)dates?
  - name: unknown charge
    input: What is this second charge on my card?
    expect:
      - routed_to: billing
