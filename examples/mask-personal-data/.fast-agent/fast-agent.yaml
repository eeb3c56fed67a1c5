hooks:
  - event: before
    scope: private
    # A hook that merely fails is ignored. Exit code 2 blocks the call instead.
    run: python3 .fast-agent/mask.py || exit 2
