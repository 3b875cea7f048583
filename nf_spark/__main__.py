from nf_spark.cli import main

main()
