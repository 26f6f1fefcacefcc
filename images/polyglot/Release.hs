-- Holds Alice's privilege, and publishes one number. It needs no SDK, only /dev/seif.

import Data.List (stripPrefix, tails)
import Data.Maybe (listToMaybe, mapMaybe)
import System.IO
import Text.Read (readMaybe)

-- Makes a request, and gives the reply's string field of this name, up to its first quote.
ask :: Handle -> String -> IO (String -> Maybe String)
ask device request = do
  hPutStrLn device request
  hFlush device
  reply <- hGetLine device
  let field name = mapMaybe (stripPrefix (show name ++ ":\"")) (tails reply)
  pure (fmap (takeWhile (/= '"')) . listToMaybe . field)

main :: IO ()
main = withBinaryFile "/dev/seif" ReadWriteMode $ \device -> do
  Just privilege <- ($ "privilege") <$> ask device "{\"op\":\"own_privilege\"}"
  message <- ask device ("{\"op\":\"recv\",\"wait\":true,\"privilege\":" ++ show privilege ++ "}")
  case (message "label", message "data" >>= readMaybe) of
    (Just label, Just total) -> putStrLn (show (total :: Int) ++ " steps, released from " ++ label)
    _ -> fail "the message is not a number"
