def row(what, ours, paper="no figure"):
    print(f"  {what:<50}{ours:<28}{paper}")
