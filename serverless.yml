# A fanray stack. `npx serverless deploy` deploys it as <service>-<stage>, the name to put in FANRAY_STACK.
service: fanray

plugins:
  # Bundles the executor, adds one for each further memory size, and applies the parameters below.
  - fanray/serverless

# Change these here, or for one deploy: npx serverless deploy --stage prod --region eu-west-1 --param timeout=300
params:
  default:
    # x86_64, or arm64, which costs less.
    architecture: x86_64
    # In seconds. No single item can run for longer.
    timeout: 900
    # In MB, with commas between. The first is the default, and 1769 is one vCPU. A new account allows up to 3008.
    memorySizes: 1769,512,3008
    # A number caps each executor. A new account has no concurrency to reserve.
    reservedConcurrency: none
    # Other buckets that your functions may read and write, with commas between.
    buckets: none
    # The size of each worker's temporary disk, in MB, from 512 to 10240.
    diskMb: none
    # Ids, with commas between, that put workers in a VPC. It needs a way to S3, DynamoDB, Lambda and, for secrets, SSM.
    subnets: none
    securityGroups: none
    # The ARNs of Lambda layers, with commas between.
    layers: none
    # The ARN of a KMS key for the bucket, the table and the functions' variables. Keep earlier keys after it.
    kmsKey: none
    # Variables that workers read from AWS, such as API_KEY=ssm:/prod/api-key,DB_URL=secretsmanager:prod/db
    secrets: none

custom:
  fanray:
    timeout: ${param:timeout}
    memorySizes: ${param:memorySizes}
    reservedConcurrency: ${param:reservedConcurrency}
    buckets: ${param:buckets}
    diskMb: ${param:diskMb}
    subnets: ${param:subnets}
    securityGroups: ${param:securityGroups}
    layers: ${param:layers}
    kmsKey: ${param:kmsKey}
    secrets: ${param:secrets}

provider:
  name: aws
  runtime: nodejs24.x
  region: ${opt:region, env:AWS_REGION, env:AWS_DEFAULT_REGION, 'us-east-1'}
  architecture: ${param:architecture}
  versionFunctions: false
  logRetentionInDays: 14
  iam:
    role:
      # Your functions run under this role, so add here whatever else they need.
      statements:
        - Effect: Allow
          Action: [s3:GetObject, s3:PutObject, s3:AbortMultipartUpload]
          Resource:
            - Fn::Join: ["/", [Fn::GetAtt: [Bucket, Arn], "*"]]
        - Effect: Allow
          Action: [s3:DeleteObject]
          Resource:
            - Fn::Join: ["/", [Fn::GetAtt: [Bucket, Arn], "actors/*"]]
            - Fn::Join: ["/", [Fn::GetAtt: [Bucket, Arn], "scratch/*"]]
            - Fn::Join: ["/", [Fn::GetAtt: [Bucket, Arn], "checkpoints/*"]]
        # Without this S3 reports a missing key as access denied.
        - Effect: Allow
          Action: [s3:ListBucket]
          Resource:
            - Fn::GetAtt: [Bucket, Arn]
        - Effect: Allow
          Action: [dynamodb:PutItem, dynamodb:BatchGetItem, dynamodb:Query]
          Resource:
            - Fn::GetAtt: [Table, Arn]

functions:
  executor:
    handler: executor.handler
    recursiveLoop: Allow
    environment:
      FANRAY_BUCKET:
        Ref: Bucket
      FANRAY_TABLE:
        Ref: Table

resources:
  Resources:
    # The bucket and the table hold the checkpoints, so they outlive the stack and any update that would replace them.
    Bucket:
      Type: AWS::S3::Bucket
      DeletionPolicy: Retain
      UpdateReplacePolicy: Retain
      Properties:
        BucketEncryption:
          ServerSideEncryptionConfiguration:
            - ServerSideEncryptionByDefault:
                SSEAlgorithm: AES256
        PublicAccessBlockConfiguration:
          BlockPublicAcls: true
          BlockPublicPolicy: true
          IgnorePublicAcls: true
          RestrictPublicBuckets: true
        LifecycleConfiguration:
          Rules:
            - Id: expire-scratch
              Status: Enabled
              Prefix: scratch/
              ExpirationInDays: 7
            - Id: expire-code
              Status: Enabled
              Prefix: code/
              ExpirationInDays: 30
            - Id: drop-unfinished-uploads
              Status: Enabled
              AbortIncompleteMultipartUpload:
                DaysAfterInitiation: 1

    Table:
      Type: AWS::DynamoDB::Table
      DeletionPolicy: Retain
      UpdateReplacePolicy: Retain
      Properties:
        BillingMode: PAY_PER_REQUEST
        AttributeDefinitions:
          - { AttributeName: pk, AttributeType: S }
          - { AttributeName: sk, AttributeType: S }
        KeySchema:
          - { AttributeName: pk, KeyType: HASH }
          - { AttributeName: sk, KeyType: RANGE }
        TimeToLiveSpecification:
          AttributeName: expiresAt
          Enabled: true

    DriverPolicy:
      Type: AWS::IAM::ManagedPolicy
      Properties:
        Description: What a script needs to run work on this fanray stack
        PolicyDocument:
          Version: "2012-10-17"
          Statement:
            # The plugin adds the executors of the other sizes.
            - Sid: Invoke
              Effect: Allow
              Action: [lambda:InvokeFunction]
              Resource:
                - Fn::GetAtt: [ExecutorLambdaFunction, Arn]
            - Effect: Allow
              Action: [lambda:GetAccountSettings]
              Resource: ["*"]
            - Effect: Allow
              Action: [s3:GetObject]
              Resource:
                - Fn::Join: ["/", [Fn::GetAtt: [Bucket, Arn], "*"]]
            - Effect: Allow
              Action: [s3:PutObject, s3:AbortMultipartUpload]
              Resource:
                - Fn::Join: ["/", [Fn::GetAtt: [Bucket, Arn], "actors/*"]]
                - Fn::Join: ["/", [Fn::GetAtt: [Bucket, Arn], "checkpoints/*"]]
                - Fn::Join: ["/", [Fn::GetAtt: [Bucket, Arn], "code/*"]]
                - Fn::Join: ["/", [Fn::GetAtt: [Bucket, Arn], "scratch/*"]]
            - Effect: Allow
              Action: [s3:DeleteObject]
              Resource:
                - Fn::Join: ["/", [Fn::GetAtt: [Bucket, Arn], "actors/*"]]
                - Fn::Join: ["/", [Fn::GetAtt: [Bucket, Arn], "scratch/*"]]
                - Fn::Join: ["/", [Fn::GetAtt: [Bucket, Arn], "checkpoints/*"]]
            - Effect: Allow
              Action: [s3:ListBucket]
              Resource:
                - Fn::GetAtt: [Bucket, Arn]
            - Effect: Allow
              Action: [dynamodb:PutItem, dynamodb:BatchGetItem, dynamodb:Query]
              Resource:
                - Fn::GetAtt: [Table, Arn]

  Outputs:
    DriverPolicyArn:
      Description: Attach this to the user or role that runs your scripts
      Value:
        Ref: DriverPolicy
    BucketName:
      Value:
        Ref: Bucket
    TableName:
      Value:
        Ref: Table
