version: v2
modules:
  - path: protos
lint:
  use: [STANDARD, COMMENTS]
breaking:
  use: [FILE]
  # The last release had none of these options. Java's name what protoc generated without them, and Go could not be.
  except: [FILE_SAME_GO_PACKAGE, FILE_SAME_JAVA_OUTER_CLASSNAME, FILE_SAME_JAVA_PACKAGE]
