from cmlekit.cli import main

raise SystemExit(main())
