hooks:
  - event: turn_end
    when: {tag: scored}
    run: python3 .fast-agent/score.py
    timeout_seconds: 60
