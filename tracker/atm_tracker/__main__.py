from atm_tracker.cli.main import main

raise SystemExit(main())
